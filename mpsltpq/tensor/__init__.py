"""Matrix products with no physics in them: layouts, Trotter schedules, gates and truncation."""
