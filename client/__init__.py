"""partita cuts large optimisation problems into blocks and solves them on Ray actors."""

__all__ = ["__version__"]
__version__ = "0.1.0"
