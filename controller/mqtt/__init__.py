"""The stage *announce*, and all listening to agents.

gateway           the controller's one connection to the broker, and the grants that it owes
online            which agents are online, and the roll call that corrects their presence
rate_limits       what an agent may send, and how one that floods is muted
translation       fits messages to an agent that has previous ids, or more tenants than one packet holds
embedded_broker   a broker in our own process, for trials
"""
