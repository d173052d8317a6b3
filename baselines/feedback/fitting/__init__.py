"""The search by simulated play that `tune` and `discover` share. It is not a public interface."""
