"""What will be asked for next, from who asked for what.

`similarity` and `recommender` are item-based collaborative filtering, and `evaluation` tests them on a
history. `forecast` blends the recommender with popularity into demand by region.
"""
