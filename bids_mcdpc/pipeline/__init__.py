"""The one driver of all entry points, and the stages that it runs."""
