"""The paper's plots, and those that compare protocols."""
