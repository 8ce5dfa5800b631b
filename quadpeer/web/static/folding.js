// Text as a search compares it: without case or accents, and in plain letters where there are some.

const ALPHABET = [..."abcdefghijklmnopqrstuvwxyz"];
const SPELLINGS = [...ALPHABET, ...ALPHABET.flatMap((a) => ALPHABET.map((b) => a + b))];

const { compare } = new Intl.Collator("en", { sensitivity: "base" });
// Letters that the collator keeps apart from every spelling.
const plain = new Map(Object.entries({ þ: "th", ı: "i", ŋ: "n", ŧ: "t", ə: "e", ĸ: "k" }));

/** Letters such as ø, ł, œ and ß have no accent that could be taken off. */
function spelling(letter) {
  if (!plain.has(letter))
    plain.set(
      letter,
      SPELLINGS.find((each) => !compare(each, letter)),
    );
  return plain.get(letter) ?? letter;
}

export const folded = (text) =>
  text
    .normalize("NFKD")
    .toLowerCase()
    .replace(/\p{M}/gu, "")
    .replace(/(?![a-z])\p{Script=Latin}/gu, spelling);
