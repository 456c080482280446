"""Plan, run a kernel, judge the result, and try the other kernel if it must."""
