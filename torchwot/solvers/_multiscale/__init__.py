"""Large clouds with few coordinates, whose plans use a few pairs a point."""
