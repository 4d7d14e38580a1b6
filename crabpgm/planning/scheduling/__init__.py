"""The methods that make schedules, in which every beam tracks a zone for one slot at a time.

`interference` tabulates how the possible beams disturb each other, and `ascent` improves a schedule
on those tables. `coordinated`, `per_user` and `arrivals` use the two with different knowledge.
"""
