/** Loads an optional peer dependency, or says how to install it. */
export async function optional<T>(name: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw cause;
    throw new Error(`This needs a package that is not installed. Run: npm install ${name}`, { cause });
  }
}
