studies: [ocean]
