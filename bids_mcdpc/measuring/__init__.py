"""From a scan's finished maps to its tables of bundles and regions."""
