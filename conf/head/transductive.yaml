# Each episode's queries are evidence about each other. Learns beforehand as head=best does.
transductive:
  _target_: belieftorch.heads.TransductiveHead
  balanced: false # true assumes that the classes have equal shares of the queries
