"""A standing network of holders on Flower's deployment runtime. See docs/federation.md.

Only `flower/` imports Flower, so a study's folder can be read without it.
"""
