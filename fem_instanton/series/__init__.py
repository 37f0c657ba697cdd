"""What are fields over time? Plain data, which pictures draw and results hold."""
