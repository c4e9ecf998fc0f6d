"""The paper's NLPs for a plant, and the Python source that holds them."""
