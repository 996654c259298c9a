* The four settings of noise in a transient, for a netlist that does not give them.
*
* A plain default would replace a `.param` that stands before this library. So each setting is
* copied, and then defined from its copy. ngspice orders parameters by the names that they mention:
* `0.name` is a zero that mentions one, and a suffix hides a definition from that ordering. If the
* netlist has the setting, the copy is taken first; if not, the default comes first.
.param noise_zero=0
.param given_noisefmax.1=0
.param given_noisefmax.2={noisefmax+noise_zero}
.param noisefmax.1={given_noisefmax+0.noisefmax}
.param given_noisefmin.1=0
.param given_noisefmin.2={noisefmin+noise_zero}
.param noisefmin.1={given_noisefmin+0.noisefmin}
.param given_noisescale.1=1
.param given_noisescale.2={noisescale+noise_zero}
.param noisescale.1={given_noisescale+0.noisescale}
.param given_noiseseed.1=1
.param given_noiseseed.2={noiseseed+noise_zero}
.param noiseseed.1={given_noiseseed+0.noiseseed}
