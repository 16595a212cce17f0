"""Plans made from compared scenarios: each site's best, the totals, and the allocation of a budget."""
