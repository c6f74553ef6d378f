"""Settle what is in doubt: resolve QA items, reject images, reverse a rejection.

Start at `reviews`, which says what each verdict does for each kind of QA item. The checks that open
an item are in `app.services.patients`.
"""
