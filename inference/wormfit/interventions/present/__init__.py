"""Where a site stands now: its level of infection, and its R0 under the rounds that go on for ever."""
