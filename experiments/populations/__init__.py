"""Batch correction, barycenters and label transfer, beside their peers."""
