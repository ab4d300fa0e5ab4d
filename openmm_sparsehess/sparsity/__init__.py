"""Sparse differentiation by colouring. It knows no model, no units and no OpenMM."""
