"""The things that every stage of the cycle speaks of: periods, tenants, demand, reservations, rules. No I/O."""
