studies: [emulator]
