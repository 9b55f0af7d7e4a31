"""Signs that data contradict their protocol, or cannot give a map. Each yields findings."""
