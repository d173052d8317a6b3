"""The paper's analysis, exact solvers and standard schemes, for the feedback family."""
