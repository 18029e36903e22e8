studies: [live]
