"""Settings, findings, and the tables of quantities, axes and auxiliary images. Nothing heavy."""
