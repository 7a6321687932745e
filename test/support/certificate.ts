import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from './processes.js';
import { program } from './programs.js';

export const OPENSSL = program('openssl');

/** A self-signed certificate, which is its own authority. By default it is for loopback. */
export function certificate(altNames = 'DNS:localhost,IP:127.0.0.1') {
  const folder = scratch();
  const [keyFile, certFile] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  const words = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=kumquat';
  const names = ['-addext', `subjectAltName=${altNames}`];
  execFileSync(OPENSSL!, [...words.split(' '), ...names, '-keyout', keyFile, '-out', certFile], {
    stdio: 'ignore',
  });
  return { key: readFileSync(keyFile), cert: readFileSync(certFile), keyFile, certFile };
}
