# Your own corpus: --data is a table with the columns audio, text and speaker.
base: hocmn.yaml
data: {source: manifest, noises_a: [], noises_b: []}
