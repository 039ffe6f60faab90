"""The optimum under holding costs: the slot rule as a table, and policy iteration on capped queues."""
