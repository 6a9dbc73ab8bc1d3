"""DG-Clarke: the methods of Kimiaei, Babaie-Kafaki and Aminifard (arXiv:2606.29084)."""
