"""`bandmarket replay`: what the controller would have reserved on past traffic, beside simple policies.

Start at `request.carry_out`, which takes these steps:

history     the past demand, by periods
run         plays it through the controller's own forecast and round
scores      scores that and the simple policies on the same demand, and says how sure the score is
findings    puts the result into words, tables, JSON and a report with `charts`

With --congested, `fluid` floods the link and `received` adds up what got through.
With several links, `network` scores each.
"""
