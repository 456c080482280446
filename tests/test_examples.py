import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import _structures
import accuracy
import communicability
import crack
import gallery
import graph_neural_ode
import kuramoto_sivashinsky
import markov_chain
import physics_informed
import problems
import quantum_control
import quickstart
import reaction_diffusion
import structural_modes
import transmon_pulse
import two_processes
import wave_inversion
import waves
from reference import slow


@pytest.fixture
def figure(tmp_path):
    yield str(path := tmp_path / "figure.png")
    assert path.stat().st_size > 10_000


def test_quickstart():
    assert abs(quickstart.height(1.0, 0.18) - np.exp(-0.16) / 2) < 1e-3


@pytest.mark.exhaustive
def test_wave_inversion(figure):
    with jax.enable_x64(False):
        assert wave_inversion.main(side=20, iterations=60, figure=figure) > 10


@pytest.mark.exhaustive
def test_graph_neural_ode(figure):
    with jax.enable_x64(False):
        assert graph_neural_ode.main(nodes=10, iterations=400, figure=figure) > 10


@pytest.mark.exhaustive
def test_physics_informed(figure):
    with jax.enable_x64(False):
        linear, learnt = physics_informed.main(points=11, iterations=400, figure=figure)
    assert learnt < linear / 10


@pytest.mark.exhaustive
def test_quantum_control(figure):
    assert quantum_control.main(spins=4, iterations=60, figure=figure) > 0.999


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax")
def test_transmon_pulse(figure):
    assert transmon_pulse.main(figure=figure) < 1e-6


@pytest.mark.exhaustive
def test_reaction_diffusion(figure):
    with jax.enable_x64(False):
        assert reaction_diffusion.main(cells=20, figure=figure) < 0.1


@pytest.mark.exhaustive
def test_kuramoto_sivashinsky(figure):
    with jax.enable_x64(False):
        assert kuramoto_sivashinsky.main(figure=figure) > 2


@pytest.mark.exhaustive
def test_markov_chain(figure):
    assert markov_chain.main(patients=600, iterations=150, figure=figure) < 0.25


@pytest.mark.exhaustive
def test_structural_modes(figure):
    field, damping = structural_modes.main(_structures.membrane(cells=8, controls=3), figure=figure)
    assert field < 0.02
    assert damping < 0.05


@pytest.mark.parametrize("coupling", [0.0, 0.2], ids=["lumped", "consistent"])
def test_files_with_either_mass_lose_their_massless_unknowns(coupling, tmp_path):
    K, has_mass = problems.tridiagonal(7, -1.0, 2.0).toarray(), np.array([1, 0, 1, 1, 0, 0, 1])
    M = problems.tridiagonal(7, coupling, 1.0).toarray() * np.outer(has_mass, has_mass)
    for name, matrix in (("K.mtx", K), ("M.mtx", M)):
        scipy.io.mmwrite(tmp_path / name, scipy.sparse.coo_array(matrix))
    structure = _structures.from_matrices(*_structures.read(tmp_path / "K.mtx", tmp_path / "M.mtx"))
    # With the roles of K and M swapped, a massless unknown has the eigenvalue 0.
    expected = 1 / scipy.linalg.eigvalsh(M, K)[:2:-1]
    np.testing.assert_allclose(scipy.linalg.eigvalsh(sum(structure.parts).toarray(), structure.M.toarray()), expected)


@pytest.mark.parametrize("names", [("lund_a", "lund_b"), ("bcsstk01", "bcsstm01")])
def test_the_damage_of_a_real_structure(names, real_matrix, request):
    structure = _structures.from_matrices(*_structures.condensed(*(real_matrix(name).astype(float) for name in names)))
    field, damping = structural_modes.main(structure, figure=request.getfixturevalue("figure"))
    assert field < 0.02
    assert damping < 0.05


@pytest.mark.exhaustive
def test_crack(figure):
    distance, loss = crack.main(along=40, across=3, figure=figure)
    assert distance == 0
    assert abs(loss - 0.8) < 0.1


@pytest.mark.exhaustive
def test_communicability(figure):
    assert communicability.main(nodes=300, figure=figure) < 1e-12


def test_the_lanczos_peer_is_not_run_past_its_own_rounding_error():
    def error_at(steps, floor=0.0):
        return max(10.0 ** (-steps / 12), floor)

    assert waves.fewest_lanczos_steps(error_at, 1e-15) == 178
    assert waves.fewest_lanczos_steps(lambda steps: error_at(steps, floor=3e-15), 1e-15) == 172
    with pytest.raises(RuntimeError, match="bracket"):
        waves.fewest_lanczos_steps(lambda steps: error_at(steps, floor=1e-9), 1e-15)


@pytest.mark.exhaustive
@pytest.mark.cpu
def test_two_processes():
    run = subprocess.run(
        [sys.executable, two_processes.__file__, "--side=20"], capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stderr
    assert all(f"process {rank} holds 200 of 400 values" in run.stdout for rank in (0, 1))


@pytest.mark.parametrize("name", ["moler and van loan", "hump", "stiff triangular", "overscaling", slow("chebspec")])
def test_errors_stay_near_the_condition_number(name):
    A = gallery.classic_matrices()[name]
    b = np.random.default_rng(1).normal(size=len(A))
    errors = accuracy.errors(accuracy.ours(A, b), accuracy.exact(A, b))
    assert np.all(errors <= 100 * np.maximum(accuracy.condition_numbers(A), 1) * 2.0**-53)
