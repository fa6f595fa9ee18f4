# The open stand-in for Aurora-2, with the GMM-HMM and no normalization. Needs --data and --noise.
data:
  source: fsdd
  noises_a: [babble, boat, rain, street_park]
  noises_b: [street_city, restaurant, train, wind]
