!> The compact limited-memory matrix of Byrd, Nocedal and Schnabel, on a diagonal W:
!>
!>     B = theta W - U M U',    U = [Y, theta W S],    inverse(M) = [-D, L'; L, theta S'WS],
!>
!> where D and L are the diagonal and the strict lower triangle of S'Y. The variables are split
!> into a free set F and an active set A, and the inner products that the subspace step needs
!> over each are kept up to date. The type only points at arrays that the caller owns.
module limited_memory
  use tiling, only: wp, ip, byte, tile_size, entry_at
  use storage, only: pk
  implicit none (type, external)
  private
  public :: compact_form, stored_row, row_of_u, set_active, columns_in_use

  !> The last index of anything that has a column for each column of U.
  integer, parameter, public :: y_part = 1, s_part = 2

  type :: compact_form
    integer(ip) :: n
    real(wp) :: theta = 1
    !> Build the SR1 matrix from the same pairs, in place of the BFGS one.
    logical :: rank_one = .false.
    !> The slots that hold a pair, oldest first. Every other array is indexed by slot.
    integer(ip), pointer, contiguous :: order(:) => null()
    !> (row in tile, slot, part, tile), so that a pass reads memory in sequence.
    real(pk), pointer, contiguous :: pairs(:, :, :, :) => null()
    !> The diagonal of inverse(W), or one tile of it if it is constant.
    real(wp), pointer, contiguous :: h(:) => null()
    !> 1 for a variable in A, 0 for one in F.
    integer(byte), pointer, contiguous :: active(:) => null()
    real(wp), pointer, contiguous :: sy(:, :) => null()       ! D + L
    real(wp), pointer, contiguous :: ss(:, :) => null()       ! S'WS
    real(wp), pointer, contiguous :: yy_free(:, :) => null()  ! Y' inverse(W) Y over F
    real(wp), pointer, contiguous :: cross(:, :) => null()    ! L - (S'Y over F)
    real(wp), pointer, contiguous :: ss_active(:, :) => null()  ! S'WS over A
  end type compact_form

contains

  pure integer(ip) function columns_in_use(form)
    type(compact_form), intent(in) :: form

    columns_in_use = max(0_ip, maxval(form%order))
  end function columns_in_use

  !> Row i of [Y, S].
  pure subroutine stored_row(form, i, row)
    type(compact_form), intent(in) :: form
    integer(ip), intent(in) :: i
    real(wp), contiguous, intent(out) :: row(:, :)

    row = form%pairs(mod(i - 1, tile_size) + 1, :size(row, 1), :, (i - 1) / tile_size + 1)
  end subroutine stored_row

  pure subroutine row_of_u(form, i, row)
    type(compact_form), intent(in) :: form
    integer(ip), intent(in) :: i
    real(wp), contiguous, intent(out) :: row(:, :)

    call stored_row(form, i, row)
    row(:, s_part) = row(:, s_part) * (form%theta / entry_at(form%h, i))
  end subroutine row_of_u

  !> Move variable i to the other set: a change of rank one in the products over F and A.
  !> `row` is work space with a row for each column in use.
  subroutine set_active(form, i, active, row)
    type(compact_form), intent(inout) :: form
    integer(ip), intent(in) :: i
    logical, intent(in) :: active
    real(wp), contiguous, intent(out) :: row(:, :)
    real(wp) :: sense, h
    integer(ip) :: j, k

    form%active(i) = merge(1_byte, 0_byte, active)
    sense = merge(1, -1, active)
    h = entry_at(form%h, i)
    k = size(row, 1, ip)
    call stored_row(form, i, row)
    do j = 1, k
      form%yy_free(:k, j) = form%yy_free(:k, j) - (sense * h * row(j, y_part)) * row(:, y_part)
      form%cross(:k, j) = form%cross(:k, j) + (sense * row(j, y_part)) * row(:, s_part)
      form%ss_active(:k, j) = form%ss_active(:k, j) + (sense / h * row(j, s_part)) * row(:, s_part)
    end do
  end subroutine set_active

end module limited_memory
