"""The measurements. `registry.py` lists them."""
