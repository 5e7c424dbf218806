"""The front door. The caller's shapes, signs and padding end here."""
