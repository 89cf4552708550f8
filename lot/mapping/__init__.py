"""What a map is trained on: the projection of a plan, debiased and eased for small samples."""
