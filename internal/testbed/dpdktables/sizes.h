// BURST is the number of keys in one bulk lookup, which is the most that rte_efd takes.
// KEY_SIZE is a key's length in bytes.
enum { BURST = 32, KEY_SIZE = 16 };
