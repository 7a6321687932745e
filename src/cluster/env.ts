import { didYouMean } from '../runtime/did-you-mean.js';
import { readTextFile } from '../runtime/text-file.js';

const PREFIX = 'KUMQUAT_';

/** Reads `KUMQUAT_*` variables. One that is empty counts as unset, as Compose and Kubernetes leave them. */
export class Env {
  readonly #asked = new Set<string>();

  constructor(private readonly variables: Readonly<Record<string, string | undefined>>) {}

  text(name: string): string | undefined {
    this.#asked.add(name);
    return this.variables[PREFIX + name]?.trim() || undefined;
  }

  /** From the variable, or from the file that `<name>_FILE` names. */
  secret(name: string): string | undefined {
    const [value, file] = [this.text(name), this.text(`${name}_FILE`)];
    if (value && file) throw new Error(`Set ${PREFIX}${name} or ${PREFIX}${name}_FILE, not both`);
    if (!file) return value;
    const text = readTextFile(file).trim();
    if (text === '' || /[\n\ufffd]/.test(text))
      throw new Error(`${PREFIX}${name}_FILE: ${file} must hold one line of text`);
    return text;
  }

  list(name: string): string[] | undefined {
    return this.text(name)
      ?.split(/[\s,]+/)
      .filter(Boolean);
  }

  number(name: string, max: number): number | undefined {
    const text = this.text(name);
    if (text !== undefined && !(/^\d+$/.test(text) && Number(text) <= max))
      throw this.mistake(name, `a whole number from 0 to ${max}`);
    return text === undefined ? undefined : Number(text);
  }

  choice<const Choice extends string>(name: string, ...choices: Choice[]): Choice | undefined {
    const text = this.text(name)?.toLowerCase();
    if (text !== undefined && !choices.includes(text as Choice))
      throw this.mistake(name, choices.join(' or '));
    return text as Choice | undefined;
  }

  mistake(name: string, expected: string): Error {
    return new Error(`${PREFIX}${name} must be ${expected}, not ${JSON.stringify(this.text(name) ?? '')}`);
  }

  /** Other programs set variables with this prefix too, so only one that is close to a known name is an error. */
  expectNoTypos(): void {
    for (const variable of Object.keys(this.variables)) {
      const name = variable.slice(PREFIX.length);
      const hint = variable.startsWith(PREFIX) && !this.#asked.has(name) && didYouMean(name, this.#asked);
      if (hint) throw new Error(`${variable} is not known.${hint.replace('"', `"${PREFIX}`)}`);
    }
  }
}
