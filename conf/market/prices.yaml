name: prices
path: null  # a price file, a folder of them, or a calibration saved as .json
date_order: null  # dmy, mdy or ymd, where the file leaves it open
decimal: null  # point or comma, where the file leaves it open
