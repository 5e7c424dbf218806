"""Speed against peers, as ratios in one run at a stated accuracy."""
