"""Settle what is in doubt: resolve QA items, reject images, reverse a rejection.

Start at `reviews`. The checks that open a QA item are in `app.services.patients`.
"""
