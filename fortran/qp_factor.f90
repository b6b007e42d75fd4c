!> The data of the quadratic program of qp.f90, and the factor of its dual Hessian,
!>
!>     R'R = A(S, F) diag(h(F)) A(S, F)' + shift p p' + a slight diagonal.
!>
!> S holds the rows whose weights may move, F the variables that no bound holds, and p marks the
!> planes. Their weights keep their sum, so the shift changes no step, but it makes up the rank that
!> they lose at a minimum. The slight diagonal lets dependent rows into S: the step along their
!> null direction is then so long that one of them leaves.
module qp_factor
  use tiling, only: wp, ip, byte
  use kernels, only: inner_product, column_products
  use triangular, only: absorb_rows
  use active_set, only: active_factor, activate, release, downdate
  implicit none (type, external)
  private
  public :: program_rows, dual_factor, adopt_weights, enter, follow_free_set

  !> The slight diagonal, as a fraction of the true one. It is well above what updates lose.
  real(wp), parameter :: slight = 1.0e-13_wp
  !> The shift is renewed when it is this many times too large or too small.
  real(wp), parameter :: shift_range = 100

  type :: program_rows
    real(wp), pointer, contiguous :: a(:, :) => null()  ! a row in each column
    real(wp), pointer, contiguous :: offsets(:) => null(), least(:) => null(), most(:) => null()
    real(wp), pointer, contiguous :: h(:) => null()
    !> The squared length of each row in the metric h; negative for one that is new.
    real(wp), pointer, contiguous :: sizes(:) => null()
    integer(byte), pointer, contiguous :: is_plane(:) => null()
  end type program_rows

  type :: dual_factor
    type(active_factor) :: set
    integer(byte), pointer, contiguous :: is_free(:) => null()
    real(wp) :: shift
  end type dual_factor

contains

  !> Make S the rows whose weights lie strictly between their limits, keeping what can be kept.
  subroutine adopt_weights(rows, weights, factor)
    type(program_rows), intent(inout) :: rows
    real(wp), contiguous, intent(in) :: weights(:)
    type(dual_factor), intent(inout) :: factor
    logical :: is_missing(size(weights))
    real(wp) :: shift
    integer(ip) :: j, k

    is_missing = rows%least < weights .and. weights < rows%most
    do k = factor%set%count, 1, -1
      j = factor%set%members(k)
      if (is_missing(j) .and. rows%sizes(j) >= 0) then
        is_missing(j) = .false.
      else
        call release(factor%set, k)
      end if
    end do
    do j = 1, size(weights, kind=ip)
      if (rows%sizes(j) < 0) rows%sizes(j) = sum(rows%h * rows%a(:, j)**2)
    end do
    shift = minval(rows%sizes, mask=rows%is_plane /= 0 .and. rows%sizes > 0)
    if (shift >= huge(shift)) shift = 1
    if (shift > shift_range * factor%shift .or. factor%shift > shift_range * shift) then
      factor%shift = shift
      call refactor(rows, factor, factor%set%count)
    end if
    do j = 1, size(weights, kind=ip)
      if (is_missing(j)) call enter(rows, j, factor)
    end do
  end subroutine adopt_weights

  subroutine enter(rows, j, factor)
    type(program_rows), intent(in) :: rows
    integer(ip), value :: j
    type(dual_factor), intent(inout) :: factor
    real(wp), allocatable :: weighted(:)
    real(wp) :: column(factor%set%count), shift, diagonal

    allocate (weighted, source=rows%h * factor%is_free * rows%a(:, j))
    shift = factor%shift * rows%is_plane(j)
    associate (set => factor%set%members(:factor%set%count))
      column = column_products(rows%a, set, weighted) + shift * rows%is_plane(set)
    end associate
    diagonal = rows%sizes(j) + shift
    if (.not. diagonal > 0) diagonal = factor%shift
    diagonal = inner_product(weighted, rows%a(:, j)) + shift + slight * diagonal
    call activate(factor%set, j, column, diagonal)
  end subroutine enter

  !> Each variable that has met or left a bound changes the Hessian by a term of rank one.
  subroutine follow_free_set(rows, is_free, factor, has_changed)
    type(program_rows), intent(in) :: rows
    logical, intent(in) :: is_free(:)
    type(dual_factor), intent(inout) :: factor
    logical, intent(out) :: has_changed
    real(wp) :: term(size(rows%sizes)), row(1, factor%set%count)
    integer(ip) :: i, members, changes

    members = factor%set%count
    changes = count(is_free .neqv. factor%is_free /= 0, kind=ip)
    has_changed = changes > 0
    if (.not. has_changed) return
    if (4 * changes < size(is_free) + members) then  ! else a new factor costs less
      associate (set => factor%set%members(:members))
        do i = 1, size(is_free, kind=ip)  ! those that add come first, to keep it definite
          if (.not. is_free(i) .or. factor%is_free(i) /= 0) cycle
          row(1, :) = sqrt(rows%h(i)) * rows%a(i, set)
          call absorb_rows(factor%set%r(:, :members), row, 1_ip, 1_ip)
        end do
        do i = 1, size(is_free, kind=ip)
          if (is_free(i) .or. factor%is_free(i) == 0) cycle
          term(set) = sqrt(rows%h(i)) * rows%a(i, set)
          call downdate(factor%set, term)
        end do
      end associate
    else
      factor%set%count = 0
    end if
    factor%is_free = merge(1_byte, 0_byte, is_free)
    if (factor%set%count == 0) call refactor(rows, factor, members)
  end subroutine follow_free_set

  subroutine refactor(rows, factor, members)
    type(program_rows), intent(in) :: rows
    type(dual_factor), intent(inout) :: factor
    integer(ip), value :: members
    integer(ip) :: k

    factor%set%count = 0
    do k = 1, members
      call enter(rows, factor%set%members(k), factor)
    end do
  end subroutine refactor

end module qp_factor
