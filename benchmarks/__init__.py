"""Accuracy, speed and the paper's tables. Run each from the checkout with `python -m`."""
