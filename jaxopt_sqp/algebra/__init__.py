"""The ways to store and factorise a problem's Jacobian and Hessian, which we call algebras.

`form.py` defines the interface that every algebra implements, each subfolder holds one algebra or a
solver that several share, and `choice.py` picks the algebra for a problem.
"""
