// What is on show is kept in the address, so that a bookmark or a reload brings the same screen back.

const read = () => new URLSearchParams(location.hash.slice(1));

export const place = {
  get: (key) => read().get(key) ?? "",
  all: (key) => [...new Set(read().getAll(key))],

  set(key, ...values) {
    const parameters = read();
    parameters.delete(key);
    for (const value of values) if (value) parameters.append(key, value);
    history.replaceState(null, "", `#${parameters}`);
  },

  /** Adds or removes one value. Beyond `most`, the oldest goes. */
  toggle(key, value, most) {
    const values = this.all(key);
    const next = values.includes(value) ? values.filter((other) => other !== value) : [...values, value];
    this.set(key, ...next.slice(-most));
  },
};
