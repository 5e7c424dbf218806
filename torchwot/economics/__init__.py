"""The paper's labour markets, and plots of their solutions."""

from torchwot.economics._markets import Market, market, skill_profile

__all__ = ["Market", "market", "skill_profile"]
