studies: [weather]
