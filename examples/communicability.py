"""Communicability in a network with hubs.

cosh(βA) sums the walks of even length between nodes, and sinh(βA) those of odd length. Their row
sums add up to each node's total communicability. In a bipartite network no closed walk is odd, so
diag(cosh)/diag(exp) measures how bipartite it is around a node.
"""

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from tqdm import trange

import jfunmv
from _common import panels, save


def preferential_attachment(nodes: int) -> scipy.sparse.csr_array:
    """Each new node links to two old ones, chosen in proportion to their degrees."""
    rng, ends = np.random.default_rng(0), [0, 1]
    for node in trange(2, nodes, desc="growing the network"):
        first, second = rng.integers(len(ends), size=2)
        ends += [node, ends[first], node, ends[second]]
    links = scipy.sparse.coo_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (nodes, nodes))
    return scipy.sparse.csr_array((links + links.T).astype(bool))


def main(nodes: int = 200_000, figure: str = "communicability.png") -> float:
    """Return the relative difference from SciPy's total communicability."""
    adjacency = preferential_attachment(nodes)
    A, degrees = jfunmv.as_operator(adjacency), adjacency.sum(axis=1)
    even, odd = jfunmv.cosh_sinh(0.2, A, np.ones(nodes))
    total = np.asarray(even + odd)
    check = scipy.sparse.linalg.expm_multiply(0.2 * adjacency, np.ones(nodes))
    error = float(np.linalg.norm(total - check) / np.linalg.norm(check))
    print(f"the best connected nodes are {np.argsort(-total)[:5]}; SciPy differs by {error:.1e}")

    ranks, betas = np.array([1, 10, 100]), np.linspace(0, 0.6, 25)
    chosen = np.argsort(-degrees)[ranks - 1]
    indicators = np.arange(nodes)[:, None] == chosen
    even, odd = (part.diagonal(axis1=1, axis2=2) for part in jfunmv.cosh_sinh(betas, A, indicators, observe=chosen))

    drawing, axes = panels(2)
    axes[0].loglog(degrees, total, ".", markersize=3, rasterized=True)
    axes[0].set(xlabel="degree", ylabel="total communicability", title=f"{nodes:,} nodes, β = 0.2")
    axes[1].plot(betas, even / (even + odd), label=[f"degree {degree}" for degree in degrees[chosen]])
    axes[1].set(xlabel="β", ylabel="even share of closed walks", title="Bipartivity around three hubs")
    axes[1].legend()
    save(drawing, figure)
    return error


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
