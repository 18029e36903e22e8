studies: [speedy]
