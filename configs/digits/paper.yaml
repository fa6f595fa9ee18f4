# The HOCMN paper's comparisons and its curve over even orders, by Aurora-2's protocol, on speakers that the model has
# not heard. Needs --noise, and as --data a folder that holds fsdd/ and arabic_digits/.
base: protocol.yaml
data:
  noises_a: [babble, boat, rain, street_park]
  noises_b: [street_city, restaurant, train, wind]

define:
  - &fsdd {source: fsdd, folder: fsdd, folds: 3}
  - &arabic {source: arabic, folder: arabic_digits}
  - &cmvn {class_path: CMVN}
  - &heq {class_path: HEQ}
  # The paper's segments are cut off at the ends of the utterance, as HOCMN's are; SlidingCMVN would move them.
  - &cmvn86 {class_path: HOCMN, init_args: {odd: null, even: 2, even_window: 86}}
  - &odd2 {class_path: HOCMN, init_args: {odd: 3, even: 2, odd_window: 86, even_window: 86}}
  - &odd100 {class_path: HOCMN, init_args: {odd: 3, even: 100, odd_window: 86, even_window: 86}}
  - &best {class_path: HOCMN, init_args: {odd: 3, even: 100, odd_window: 120, even_window: 160}}
  - &whole6 {class_path: HOCMN, init_args: {odd: null, even: 6}}
  - &whole20 {class_path: HOCMN, init_args: {odd: null, even: 20}}
  - &whole100 {class_path: HOCMN, init_args: {odd: null, even: 100}}
  - &segments6 {class_path: HOCMN, init_args: {odd: null, even: 6, even_window: 86}}
  - &segments20 {class_path: HOCMN, init_args: {odd: null, even: 20, even_window: 86}}
  - &segments100 {class_path: HOCMN, init_args: {odd: null, even: 100, even_window: 86}}
  - &on_the_statics
    none: {}
    CMVN: {front_end: {static: *cmvn}, published: 75.08}
    CMVN l=86: {front_end: {static: *cmvn86}, published: 78.87}
    HOCMN [1,3,2] l=86: {front_end: {static: *odd2}, published: 81.47}
    HOCMN [1,3,100] l=86: {front_end: {static: *odd100}}
    HOCMN [1,3,100] l=120 and 160: {front_end: {static: *best}, published: 84.73}
    HEQ: {front_end: {static: *heq}}
    HOCMN [1,6]: {front_end: {static: *whole6}}
    HOCMN [1,20]: {front_end: {static: *whole20}}
    HOCMN [1,100]: {front_end: {static: *whole100}}
    HOCMN [1,6] l=86: {front_end: {static: *segments6}}
    HOCMN [1,20] l=86: {front_end: {static: *segments20}}
    HOCMN [1,100] l=86: {front_end: {static: *segments100}}
  - &on_all_columns
    none: {}
    CMVN: {front_end: {normalize: *cmvn}}
    CMVN l=86: {front_end: {normalize: *cmvn86}}
    HOCMN [1,3,2] l=86: {front_end: {normalize: *odd2}}
    HOCMN [1,3,100] l=86: {front_end: {normalize: *odd100}}
    HOCMN [1,3,100] l=120 and 160: {front_end: {normalize: *best}}
    HEQ: {front_end: {normalize: *heq}}
    HOCMN [1,6]: {front_end: {normalize: *whole6}}
    HOCMN [1,20]: {front_end: {normalize: *whole20}}
    HOCMN [1,100]: {front_end: {normalize: *whole100}}
    HOCMN [1,6] l=86: {front_end: {normalize: *segments6}}
    HOCMN [1,20] l=86: {front_end: {normalize: *segments20}}
    HOCMN [1,100] l=86: {front_end: {normalize: *segments100}}

tables:
  FSDD, the 13 static columns: {data: *fsdd, baseline: CMVN, rows: *on_the_statics}
  FSDD, all 39 columns: {data: *fsdd, baseline: CMVN, rows: *on_all_columns}
  Arabic digits, the 13 static columns: {data: *arabic, baseline: CMVN, rows: *on_the_statics}
  Arabic digits, all 39 columns: {data: *arabic, baseline: CMVN, rows: *on_all_columns}
