"""Nipype graphs, and what runs them."""

import os

# Nipype asks a server for its latest version unless these are set before it loads.
os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"
