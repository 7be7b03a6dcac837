"""What is made from the replicates of an evaluation: summaries, Monte Carlo errors and tables for Slick."""
