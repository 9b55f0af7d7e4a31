"""Commands: arguments become one frozen settings object."""
