"""The k-product capacitated facility location problem: which server holds which products.

A *placement* is a boolean array, servers × products. `flow` gives its exact cost. `published` is the genetic
algorithm of the ViPeeR report, and `memetic` the default, which adds `descent` and the prices and bound from
`relaxation`. `exact` asks HiGHS. `solve` is the way in.
"""
