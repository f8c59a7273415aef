// Package sessioncsv reads and writes API sessions (those that no SMF made) as CSV, for `bricksctl session import`
// and `export`.
//
// The files usually pass through a spreadsheet. [Read] therefore accepts what spreadsheets and people produce:
// any common delimiter, title lines above the header, columns in any order, and extra columns. It refuses a
// cell that a spreadsheet may have damaged, such as an IMSI in scientific notation, and never guesses a value.
//
// [Write] produces a file that Read returns unchanged, and in which no cell can act as a formula.
// Both follow one table of columns.
package sessioncsv
