"""From starts, through the strategies, to a list of distinct peaks."""
