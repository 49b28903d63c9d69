"""The sampler for clusters that are independent given a partition, and its start."""
