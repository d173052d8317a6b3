"""What each family of tasks offers the tools, gathered from every layer."""
